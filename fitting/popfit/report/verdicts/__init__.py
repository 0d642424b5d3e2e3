"""One answer to each question that the opening asks, composed from all the records that bear on it."""
