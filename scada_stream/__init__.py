"""SCADA values in motion: tables, scans and live sources."""
