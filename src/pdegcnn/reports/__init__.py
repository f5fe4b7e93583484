"""Tables, figures and verdicts, made from the records of finished runs."""
