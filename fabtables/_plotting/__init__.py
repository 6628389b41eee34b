"""matplotlib plots of a `Result`, and the view and styles that the HTML report shares."""

from .backend import load_matplotlib

# Other packages import matplotlib's names from `figures`, so that this call runs first.
load_matplotlib()
