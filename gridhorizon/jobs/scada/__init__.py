"""One snapshot from SCADA measurements: the table, the estimate and the report."""
