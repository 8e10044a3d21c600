"""Channel estimation: from pilots, across RIS configurations, and over time."""
