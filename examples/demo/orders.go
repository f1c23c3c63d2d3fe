package main

import (
	"context"
	"database/sql"
	"time"
)

// schema has no unique name and no foreign key, so that a doubled order or a wrong key would be
// stored, and show in the tally.
const schema = `
CREATE TABLE products (name text PRIMARY KEY, price int NOT NULL);
CREATE TABLE orders (id uuid PRIMARY KEY DEFAULT gen_random_uuid(), name text NOT NULL);
CREATE TABLE payments (order_id uuid NOT NULL, name text NOT NULL, amount int NOT NULL);
INSERT INTO products VALUES ('tea', 450)`

// paymentTime stands for the work that a service does between two statements.
const paymentTime = 40 * time.Millisecond

// placeOrder is ordinary database/sql code. It has no retry, and knows nothing of Standfast.
func placeOrder(ctx context.Context, db *sql.DB, name string) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()

	var price int
	if err := tx.QueryRowContext(ctx, "SELECT price FROM products WHERE name = $1", "tea").Scan(&price); err != nil {
		return err
	}
	var id string
	if err := tx.QueryRowContext(ctx, "INSERT INTO orders (name) VALUES ($1) RETURNING id", name).Scan(&id); err != nil {
		return err
	}
	time.Sleep(paymentTime)
	if _, err := tx.ExecContext(ctx, "INSERT INTO payments (order_id, name, amount) VALUES ($1, $2, $3)", id, name, price); err != nil {
		return err
	}
	return tx.Commit()
}
