package postgres

import "fmt"

// shareTemplate takes a quoted table name and a list of privileges.
const shareTemplate = `DO $$ DECLARE parent name; BEGIN
FOR parent IN SELECT r.rolname FROM pg_catalog.pg_class t
	JOIN pg_catalog.pg_auth_members m ON m.member = t.relowner JOIN pg_catalog.pg_roles r ON r.oid = m.roleid
	WHERE t.oid = pg_catalog.to_regclass('%[1]s') AND pg_catalog.pg_get_userbyid(t.relowner) = current_user
	AND pg_catalog.pg_has_role(r.oid, 'USAGE') AND pg_catalog.has_schema_privilege(r.oid, t.relnamespace, 'CREATE')
	AND (r.rolcanlogin OR NOT pg_catalog.has_schema_privilege('public', t.relnamespace, 'CREATE'))
LOOP EXECUTE 'GRANT %[2]s ON %[1]s TO ' || pg_catalog.quote_ident(parent); END LOOP; END $$`

// CreateShared extends the DDL of a table, so that the table still works after the user has been
// rotated. table is quoted, and its name needs no escaping.
//
// A table belongs to the user who has made it. In a rotation that user inherits its rights from
// another: the first of two alternating users, or a group of short-lived ones. So the privileges
// go to each role that the user inherits from directly, if that role could have made the table
// itself. Where anyone may create tables, that says nothing about a group, which then gets none.
func CreateShared(ddl, table, privileges string) string {
	return ddl + ";\n" + fmt.Sprintf(shareTemplate, table, privileges)
}
