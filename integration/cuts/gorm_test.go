package cuts

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/stretchr/testify/require"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestGORM(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{})
		r.check(t, "Create", r.withGORM(gormCreate))
		r.check(t, "Transaction", r.withGORM(gormTransaction))
		r.check(t, "Nested", r.withGORM(gormNested))
		r.check(t, "Save", r.withGORM(gormSave))
		r.check(t, "SaveWithNewKey", r.withGORM(gormSaveWithNewKey))
	})
}

// withGORM opens GORM, whose ping and query for the version are cut too, and must not fail.
func (r rig) withGORM(do func(*gorm.DB, Author) ([]Author, error)) work {
	return func(ctx context.Context, t *testing.T, db *sql.DB, first Author) ([]Author, error) {
		dialector := gormmysql.New(gormmysql.Config{Conn: db})
		if r.Suite.Engine == dsn.Postgres {
			dialector = gormpostgres.New(gormpostgres.Config{Conn: db})
		}
		orm, err := gorm.Open(dialector, &gorm.Config{Logger: logger.Discard})
		require.NoError(t, err)
		return do(orm.WithContext(ctx), first)
	}
}

func gormCreate(orm *gorm.DB, first Author) ([]Author, error) {
	added := Author{Name: "Brontë", Books: []Book{{Title: "Villette"}}}
	err := orm.Create(&added).Error
	return []Author{first, added}, err
}

func gormTransaction(orm *gorm.DB, first Author) ([]Author, error) {
	var found Author
	err := orm.Transaction(func(tx *gorm.DB) error {
		if err := tx.First(&found, first.ID).Error; err != nil {
			return err
		}
		if err := tx.Model(&found).Update("name", "Jane "+found.Name).Error; err != nil {
			return err
		}
		found.Books = []Book{{AuthorID: found.ID, Title: "Emma"}, {AuthorID: found.ID, Title: "Persuasion"}}
		return tx.Create(&found.Books).Error
	})
	return []Author{found}, err
}

// gormNested rolls one inner transaction back, and keeps the next.
func gormNested(orm *gorm.DB, first Author) ([]Author, error) {
	errWithdrawn := errors.New("withdrawn")
	added := Author{Name: "Eliot"}
	err := orm.Transaction(func(tx *gorm.DB) error {
		if err := tx.Create(&added).Error; err != nil {
			return err
		}
		err := tx.Transaction(func(tx *gorm.DB) error {
			if err := tx.Create(&Book{AuthorID: added.ID, Title: "A draft"}).Error; err != nil {
				return err
			}
			return errWithdrawn
		})
		if !errors.Is(err, errWithdrawn) {
			return err
		}
		added.Books = []Book{{AuthorID: added.ID, Title: "Middlemarch"}}
		return tx.Transaction(func(tx *gorm.DB) error { return tx.Create(&added.Books[0]).Error })
	})
	return []Author{first, added}, err
}

// gormSave is an UPDATE, and an upsert of the book.
func gormSave(orm *gorm.DB, first Author) ([]Author, error) {
	first.Name, first.Books = "Jane Austen", []Book{{Title: "Sanditon"}}
	err := orm.Save(&first).Error
	return []Author{first}, err
}

// gormSaveWithNewKey is an UPDATE that finds no row, and an upsert in a second transaction.
func gormSaveWithNewKey(orm *gorm.DB, first Author) ([]Author, error) {
	added := Author{ID: first.ID + 1000, Name: "Gaskell"}
	err := orm.Save(&added).Error
	return []Author{first, added}, err
}
