"""The output folder, and the finished work that is kept in it."""
