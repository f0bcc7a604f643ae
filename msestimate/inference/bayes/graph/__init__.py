"""The parts of a PyMC model that every family uses, and the samplers that run it.

These modules import PyMC, which is slow. Import them on first use, after `arviz_versions.load_arviz`.
"""
