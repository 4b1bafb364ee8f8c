"""These modules write an audit's results as JSON, JUnit XML or HTML."""
