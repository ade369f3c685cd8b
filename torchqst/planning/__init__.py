"""What should be measured next, and when is it enough?"""
