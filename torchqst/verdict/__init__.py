"""Does the model explain the shots, and do they fix it?"""
