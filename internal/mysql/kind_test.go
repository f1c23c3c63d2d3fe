package mysql

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestKindOf(t *testing.T) {
	for text, want := range map[string]kind{
		"SELECT 1":                       reusable,
		" (select 1) union (select 2)":   reusable,
		"-- name: A :one\n# b\nInsert x": reusable,
		"/* a */ /**/update t set a=1;":  reusable,
		"commit":                         neutral,
		"SAVEPOINT a":                    neutral,
		"savepoints":                     unsettling,
		"use shop":                       unsettling,
		"/* select */ set names latin1":  unsettling,
		"/*!40101 set names x */":        unsettling,
		"/*M! use a */ select 1":         unsettling,
		"call p(?)":                      unsettling,
		"select 1; use shop":             unsettling,
		"/* open":                        unsettling,
		"":                               unsettling,
	} {
		assert.Equal(t, want, kindOf(text, true), text)
	}
	assert.Equal(t, reusable, kindOf("select ';' from t", false))
	assert.Zero(t, testing.AllocsPerRun(10, func() { kindOf("SELECT 1", true) }))
}
