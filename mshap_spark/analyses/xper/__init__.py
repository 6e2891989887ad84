"""xper"""
