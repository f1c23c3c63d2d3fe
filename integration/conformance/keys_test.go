package conformance

import (
	"fmt"
	"strconv"
)

const addOrder = "insert into orders (n) values (0)"

// withOrders connects to the primary, and makes the table orders (id, n) with a generated key.
func (r *rig) withOrders() *conn {
	c := r.connect(primary)
	c.run("create table orders (id serial primary key, n bigint)")
	return c
}

func (c *conn) orders() string { return c.run("select id, n from orders order by id") }

// keyOf runs an insert into orders, and returns the key that the server reports.
func (c *conn) keyOf(insert string) string {
	c.r.t.Helper()
	if c.r.postgres {
		return c.run(insert + " returning id")
	}
	result, err := c.Exec(c.r.ctx, insert, nil)
	c.r.NoError(err)
	key, err := result.LastInsertId()
	c.r.NoError(err)
	return strconv.FormatInt(key, 10)
}

// choosing returns an insert into orders that gets the given key, in the way of a replay.
func (c *conn) choosing(key int) string {
	if c.r.postgres {
		c.run("discard sequences")
		return fmt.Sprintf(`insert into orders (n, "id") overriding system value values (0, '%d')`, key)
	}
	c.run(fmt.Sprint("set insert_id = ", key))
	return addOrder
}

func generatedKeys(r *rig) {
	c := r.withOrders()
	r.Equal("1", c.keyOf(addOrder))
	c.run("begin")
	r.Equal("2", c.keyOf(addOrder))
	c.run("rollback", "begin", "savepoint s")
	r.Equal("3", c.keyOf(addOrder))
	c.run("rollback to savepoint s")
	r.Equal("4", c.keyOf("insert into orders (id, n) values (default, 0)"))
	c.run("commit")
	r.Equal("1:0 4:0", c.orders())
}

func chosenKeys(r *rig) {
	a, b := r.withOrders(), r.connect(primary)
	a.run(readCommitted, "begin")
	r.Equal("1", a.keyOf(addOrder))
	twin := b.blocked(forLock, b.choosing(1))
	a.run("rollback")
	r.NoError(twin())
	r.failsWith("23505", "1062", a.try(a.choosing(1)))

	c := r.connect(primary)
	r.Equal("2", c.keyOf(c.choosing(2)))
	r.failsWith("23505", "0", b.try(addOrder)) // PostgreSQL's sequence has not moved
	b.run(addOrder)
	r.Equal(r.Pick("1:0 2:0 3:0", "1:0 2:0 3:0 4:0"), b.orders())
}

// MySQL's insert_id waits for an insert that generates a key.
func insertID(r *rig) {
	const pending = "select @@insert_id"
	c := r.withOrders()
	c.run("set insert_id = 7", insert(1))
	r.Equal("7", c.run(pending))
	r.Equal("7", c.keyOf("insert into orders (n) values (1), (2)"))
	r.Equal("0", c.run(pending))
	r.Equal("9", c.keyOf(addOrder))
	r.Equal("7:1 8:2 9:0", c.orders())
}

// The upsert is the one that GORM sends for a child row.
func upserts(r *rig) {
	onConflict := r.Pick(` ON CONFLICT ("id") DO UPDATE SET "n"="excluded"."n"`, " ON DUPLICATE KEY UPDATE `n`=VALUES(`n`)")
	c := r.withOrders()
	r.Equal("1", c.keyOf("insert into orders (n) values (5)"+onConflict))
	r.Equal("1", c.keyOf(c.choosing(1)+onConflict))
	r.Equal("1:0", c.orders(), "a chosen key overwrites the row that has it")

	result, err := c.Exec(r.ctx, "insert into orders (id, n) values (1, 6)"+onConflict, nil)
	r.NoError(err)
	affected, err := result.RowsAffected()
	r.NoError(err)
	r.Equal(r.Pick("1", "2"), strconv.FormatInt(affected, 10))
}

// The standby has all that has committed, and yet it hands out the key of an open transaction again.
func keysAfterPromotion(r *rig) {
	old, next := r.withOrders(), r.connect(standby)
	next.catchUp(old)
	r.pauseReplication() // or PostgreSQL may send the sequence's new state at any moment
	old.run("begin")
	r.Equal("1", old.keyOf(addOrder))
	r.crash(primary)
	r.promoteStandby()
	r.Equal("1", next.keyOf(addOrder))
}
