"""From results to advice and a track record, and the page that shows them."""
