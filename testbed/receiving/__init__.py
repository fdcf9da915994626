"""Receivers that equalise: waveforms, estimators and detectors. Arrays in, arrays out."""
