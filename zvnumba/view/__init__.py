"""The viewer: a server that cuts a store into tiles, and the page in `page/` that draws them."""
