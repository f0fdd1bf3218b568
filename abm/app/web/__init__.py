"""What runs in the browser: Vue templates, a style sheet, and the widgets that carry them."""
