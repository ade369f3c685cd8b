"""How is it said? The sentences of a report, each made here from data. No code reads them back."""
