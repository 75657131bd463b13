"""The part of TRIQS's Python interface that a DMFT script needs, for machines without TRIQS.

What is here gives TRIQS's numbers and file format; the rest raises. So do the few expressions for which
TRIQS 3.2 returns something other than what they say. Import these names from `triqs_vca.compat`.
"""
