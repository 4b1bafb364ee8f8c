"""This package states what saved synopses guarantee, for a reviewer to sign off.

It reads no data and draws no noise. `facts` describes one synopsis and `together` several.
`formats` and `statement` print them, with the tables of `text`.
"""
