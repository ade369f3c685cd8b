"""In which order do the steps of a fit, and of the loop, run?"""
