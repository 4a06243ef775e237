"""Usual names of the columns that several kinds of table have."""

OBLIGOR = (
    "obligor",
    "(obligor|issuer|counterparty|borrower|customer|client|company|entity|debtor)(id|no|number|code|key)",
    "(obligor|issuer|counterparty|borrower|customer|client|company|entity|debtor)(name)?",
)
DEFAULT_FLAG = "^(is|in|isin|has)?(default(ed)?|chargedoff|writtenoff)(flag|ind|indicator|status|yn)?$"
YES = ("1", "1.0", "true", "t", "yes", "y")  # What a flag holds when it is raised.
RATING = (
    "rating",
    "(credit|current|internal|issuer|longterm|lt)rating|rating(grade|class|symbol)|grade",
    "(risk|loan|credit|internal|obligor|borrower)(grade|class)|(risk|obligor|borrower)rating",
    "(sp|moodys|fitch)(rating)?",
)
