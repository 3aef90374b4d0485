"""The figures of the reports, drawn without pyplot."""
