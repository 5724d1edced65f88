"""The output folder, and the finished work that it keeps between runs."""
