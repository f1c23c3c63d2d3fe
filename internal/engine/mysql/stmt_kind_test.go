package mysql

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestKindOf(t *testing.T) {
	for text, want := range map[string]stmtKind{
		"SELECT 1":                       cacheable,
		" (select 1) union (select 2)":   cacheable,
		"-- name: A :one\n# b\nInsert x": cacheable,
		"/* a */ /**/update t set a=1;":  cacheable,
		"commit":                         neutral,
		"SAVEPOINT a":                    neutral,
		"savepoints":                     invalidating,
		"use shop":                       invalidating,
		"/* select */ set names latin1":  invalidating,
		"/*!40101 set names x */":        invalidating,
		"/*M! use a */ select 1":         invalidating,
		"call p(?)":                      invalidating,
		"select 1; use shop":             invalidating,
		"/* open":                        invalidating,
		"":                               invalidating,
	} {
		assert.Equal(t, want, kindOf(&ownOp(text, nil).Text, true), text)
	}
	assert.Equal(t, cacheable, kindOf(&ownOp("select 1; use shop", nil).Text, false))
	assert.Equal(t, cacheable, kindOf(&ownOp("select ';' from t", nil).Text, true))
}
