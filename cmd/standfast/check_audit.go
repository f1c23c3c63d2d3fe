package main

import (
	"context"
	"fmt"
	"maps"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/audit/auditsql"
	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/pool"
)

// auditWarnings returns what would keep the audit trail from storing entries, and
// the files that need a person. It leaves out the aliases that have failed already.
func auditWarnings(ctx context.Context, cfg alias.Config, reg *pool.Registry, aliases []aliasState) (warnings []string) {
	used, err := auditOnly(cfg)
	if err != nil {
		return nil // there is no trail
	}
	dir := cfg.Audit.FailedDir
	if err := spool.Probe(dir, int64(cfg.Audit.MaxDirMB)<<20); err != nil {
		warnings = append(warnings, "audit.failed_dir: "+err.Error())
	}
	if names, _ := spool.List(dir, spool.Rejected, spool.Damaged); len(names) > 0 { // Probe has reported any error
		warnings = append(warnings, "audit.failed_dir holds entries that were set aside; to see them: standfast audit show "+quoteField(dir))
	}
	if err := reg.Reload(withoutExactlyOnce(cfg)); err != nil {
		return append(warnings, "audit: "+err.Error())
	}
	for _, a := range aliases {
		if _, ok := used.Aliases[a.Name]; !ok || a.State != aliasOK {
			continue
		}
		if err := checkTable(ctx, reg, a.Name, cfg.Audit.Table); err != nil {
			warnings = append(warnings, fmt.Sprintf("audit, alias %s: %v", a.Name, err))
		}
	}
	return warnings
}

// withoutExactlyOnce is for a test in a transaction, which would make the commit table.
func withoutExactlyOnce(cfg alias.Config) alias.Config {
	cfg.Aliases = maps.Clone(cfg.Aliases)
	for name, a := range cfg.Aliases {
		a.ExactlyOnce, a.TransactionReplay = false, false
		cfg.Aliases[name] = a
	}
	return cfg
}

func checkTable(ctx context.Context, reg *pool.Registry, aliasName, tableName string) error {
	db, err := reg.Get(aliasName)
	if err != nil {
		return err
	}
	table, err := auditsql.New(db.Driver().(link.Alias).Engine(), tableName)
	if err != nil {
		return err
	}
	return table.Check(ctx, db.DB)
}
