"""These modules replay whole releases on other data, at many sizes and through each entry point."""
