"""The figures of a report. Each is one column wide."""

from pdegcnn.reports.plots.choice import Plot, make_plots, requested_plots

__all__ = ["Plot", "make_plots", "requested_plots"]
