"""Reads the expressions, operators and tables that users give."""
