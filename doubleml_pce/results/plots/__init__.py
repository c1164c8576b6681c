"""Figures. They are drawn from plain tables, so that every result type can offer one."""
