"""SCADA as it happens: a folder of scans or an IEC 60870-5-104 server, read beside the frames."""
