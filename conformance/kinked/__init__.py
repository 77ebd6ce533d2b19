"""Problems with max, min and abs, each with a known optimum."""
