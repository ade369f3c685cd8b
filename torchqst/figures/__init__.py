"""What is this number, and how sure is it?"""
