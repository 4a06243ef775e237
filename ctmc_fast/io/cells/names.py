"""Usual names of the columns that several kinds of table have."""

OBLIGOR = (
    "obligor",
    "(obligor|issuer|counterparty|borrower|customer|client|company|entity|debtor)(id|no|number|code|key)",
    "(obligor|issuer|counterparty|borrower|customer|client|company|entity|debtor)(name)?",
)
RATING = (
    "rating",
    "(credit|current|internal|issuer|longterm|lt)rating|rating(grade|class|symbol)|grade",
    "(sp|moodys|fitch)(rating)?",
)
