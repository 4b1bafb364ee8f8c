"""This trusted folder counts on Spark. It imports only the core, and PySpark when it runs."""
