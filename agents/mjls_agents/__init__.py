"""Learners for Markov jump linear systems."""
