"""Matplotlib figures from plain values. Margins are worked out from the labels, so that none is cut off."""
