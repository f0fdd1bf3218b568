"""What each view shows, as HTML, SVG and tables. Nothing here knows of Solara."""
