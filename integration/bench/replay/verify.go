package main

import (
	"cmp"
	"fmt"
)

// answer is what a caller has been told about its rows.
type answer int

const (
	stored answer = iota
	notStored
	inDoubt
)

// call is one Create. Its order and its item both have its name.
type call struct {
	name string
	told answer
	// orderID and itemID are the keys that GORM has given to the caller.
	orderID, itemID int64
}

// findings counts the calls whose rows are not as they should be, each under one heading.
type findings struct {
	// wrongKey counts those with a key other than the caller's, or whose item belongs to another order.
	wrongKey int
	// lost counts those that lack a row which they must have.
	lost int
	// doubled counts those with a row twice.
	doubled int
	// denied counts those that have rows, though their callers were told that nothing was stored.
	denied int
	// first describes the first of all those. It is empty if there is none.
	first string

	// storedInDoubt counts the calls that failed with an open outcome, and are stored whole. That is no violation.
	storedInDoubt int
}

// verify compares what the callers were told with all rows of the two tables.
func verify(calls []call, orders []Order, items []Item) (f findings) {
	ordersOf, itemsOf := map[string][]int64{}, map[string][]Item{}
	for _, o := range orders {
		ordersOf[o.Name] = append(ordersOf[o.Name], o.ID)
	}
	for _, item := range items {
		itemsOf[item.Name] = append(itemsOf[item.Name], item)
	}
	for _, c := range calls {
		f.judge(c, ordersOf[c.name], itemsOf[c.name])
	}
	return f
}

// judge counts one call, given the keys of the orders and the items that have its name.
func (f *findings) judge(c call, orders []int64, items []Item) {
	violation := func(count *int, what string) {
		*count++
		f.first = cmp.Or(f.first, fmt.Sprintf("%s %s: its caller has order %d and item %d, and the tables have orders %v and items %+v",
			c.name, what, c.orderID, c.itemID, orders, items))
	}
	absent := len(orders)+len(items) == 0
	switch {
	case absent && c.told != stored:
	case c.told == notStored:
		violation(&f.denied, "is stored, though its error says that it is not")
	case len(orders) > 1 || len(items) > 1:
		violation(&f.doubled, "is stored twice")
	case len(orders) == 0 || len(items) == 0:
		violation(&f.lost, "has lost a row")
	case items[0].OrderID != orders[0]:
		violation(&f.wrongKey, "has its item in another order")
	case c.told == inDoubt:
		f.storedInDoubt++
	case orders[0] != c.orderID || items[0].ID != c.itemID:
		violation(&f.wrongKey, "was told a wrong key")
	}
}
