"""What all the demonstrations keep, and a new motion must keep too. docs/untidy.md has the method.

`quantities` are what is measured, `bounds` and `pauses` the two kinds of invariant, and `keeping` finds, checks and
restores them.
"""
