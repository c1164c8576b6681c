"""The rules from which every interval and p-value follows."""
