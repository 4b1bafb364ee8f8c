"""Trusted code for those who count on Spark. It imports only the core, and PySpark when it runs."""
