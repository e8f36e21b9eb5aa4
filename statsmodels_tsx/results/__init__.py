"""DesignOLS, its results and their summary. They hold records and delegate."""
