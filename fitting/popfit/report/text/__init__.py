"""Names and sentences that several sections share."""
