"""Whole studies, their folders, figures and reports."""
