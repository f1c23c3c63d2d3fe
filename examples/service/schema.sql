CREATE TABLE orders (
  id   text PRIMARY KEY,
  item text NOT NULL
);
