"""Polynomial bases: recurrences, evaluation and changes of basis."""
