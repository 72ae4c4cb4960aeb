"""Can the log speak for a policy, and are its propensities true?"""
