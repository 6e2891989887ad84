"""relativities"""
