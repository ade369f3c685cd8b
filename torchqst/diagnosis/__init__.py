"""Which errors turn the target into what was measured?"""
