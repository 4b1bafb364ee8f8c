"""These modules audit any mechanism. They know nothing of the attacks on this package's own."""
