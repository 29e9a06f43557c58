"""Tests that start real servers, in folders by subject. Helpers are imported by their full names.

The folders have no `__init__.py`: with one, `torch` would shadow PyTorch in any process that starts
in this directory. So no two test modules may have the same name.
"""
