"""What an energy management system decides."""
