"""Plots and the HTML report of a calibration. Each plot is a Matplotlib `Figure`."""

from jaxfwd.report.dynamics import plot_curve
from jaxfwd.report.page import report_html
from jaxfwd.report.plots import plot_residuals, plot_smiles, plot_term_structure

__all__ = ["plot_curve", "plot_residuals", "plot_smiles", "plot_term_structure", "report_html"]
