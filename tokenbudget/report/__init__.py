"""The plan for people: sentences, tables, figures and the page that holds them."""
