"""Check the learners against stacks with ``"auto"``, and take out a clear bias."""
