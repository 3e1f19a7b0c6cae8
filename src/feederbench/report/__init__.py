"""A study's folder, and the report that is built from it alone."""

from feederbench.report.page import build_report

__all__ = ["build_report"]
