package pgmodel

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"
)

// portal is a statement with its argument. The model has only the unnamed one.
type portal struct {
	statement, argument string
	formats             []int16 // of the result
}

// handle returns an error if the session is over.
func (s *session) handle(message pgproto3.FrontendMessage) error {
	if _, sync := message.(*pgproto3.Sync); sync {
		s.skipping = false
		return s.ready()
	}
	if s.skipping {
		return nil
	}
	if query, simple := message.(*pgproto3.Query); simple {
		if err := s.report(s.simpleQuery(query.String)); err != nil {
			return err
		}
		return s.ready()
	}
	err := s.extended(message)
	s.skipping = err != nil
	return s.report(err)
}

var comment = regexp.MustCompile(`/\*.*?\*/`)

func normalize(text string) string {
	return strings.ToLower(strings.Join(strings.Fields(comment.ReplaceAllString(text, "")), " "))
}

func (s *session) simpleQuery(text string) error {
	text, _, _ = strings.Cut(normalize(text), "do $$") // it grants privileges, of which the model has none
	for statement := range strings.SplitSeq(strings.TrimRight(text, "; "), ";") {
		s.portal = portal{statement: strings.TrimSpace(statement)}
		if err := s.execute(true); err != nil {
			return err
		}
	}
	return nil
}

func (s *session) extended(message pgproto3.FrontendMessage) error {
	switch m := message.(type) {
	case *pgproto3.Parse:
		statement := normalize(m.Query)
		if err := s.admit("prepare " + statement); err != nil {
			return err
		}
		s.prepared[m.Name] = statement
		s.backend.Send(&pgproto3.ParseComplete{})
	case *pgproto3.Bind:
		statement, ok := s.prepared[m.PreparedStatement]
		if !ok {
			return failure("26000")
		}
		s.portal = portal{statement, argumentOf(m), slices.Clone(m.ResultFormatCodes)}
		s.backend.Send(&pgproto3.BindComplete{})
	case *pgproto3.Describe:
		s.describe(m)
	case *pgproto3.Execute:
		return s.execute(false)
	case *pgproto3.Close:
		delete(s.prepared, m.Name)
		s.backend.Send(&pgproto3.CloseComplete{})
	case *pgproto3.Flush:
		return s.flush()
	case *pgproto3.CopyData, *pgproto3.CopyDone, *pgproto3.CopyFail: // of a COPY that has failed
	case *pgproto3.Terminate:
		return errEnded
	default:
		s.t.Errorf("pgmodel: unknown message %T", message)
		return errEnded
	}
	return nil
}

// argumentOf returns $1 as a literal. It is a bigint, or the uuid of a marker.
func argumentOf(m *pgproto3.Bind) string {
	switch {
	case len(m.Parameters) == 0:
		return ""
	case len(m.ParameterFormatCodes) == 0 || m.ParameterFormatCodes[0] == pgtype.TextFormatCode:
		return string(m.Parameters[0])
	case len(m.Parameters[0]) == 8:
		return strconv.FormatUint(binary.BigEndian.Uint64(m.Parameters[0]), 10)
	}
	return "'" + hex.EncodeToString(m.Parameters[0]) + "'"
}

func (s *session) describe(m *pgproto3.Describe) {
	p := s.portal
	if m.ObjectType == 'S' {
		p = portal{statement: s.prepared[m.Name]}
		s.backend.Send(&pgproto3.ParameterDescription{ParameterOIDs: slices.Repeat([]uint32{pgtype.Int8OID}, strings.Count(p.statement, "$1"))})
	}
	if fields := p.fields(); fields != nil {
		s.backend.Send(&pgproto3.RowDescription{Fields: fields})
	} else {
		s.backend.Send(&pgproto3.NoData{})
	}
}

// fields describes the result of a statement on the user's table. It is nil for any other.
func (p portal) fields() (fields []pgproto3.FieldDescription) {
	for i, name := range columnsOf(p.statement) {
		c := columns[name]
		field := pgproto3.FieldDescription{Name: []byte(name), DataTypeOID: c.oid, DataTypeSize: -1, TypeModifier: c.modifier}
		if len(p.formats) > 0 {
			field.Format = p.formats[min(i, len(p.formats)-1)]
		}
		fields = append(fields, field)
	}
	return fields
}

// execute runs the portal. In the simple protocol the result is described first.
func (s *session) execute(simple bool) error {
	p := s.portal
	if err := s.admit(p.statement); err != nil {
		if p.statement == "commit" { // one that fails has ended the transaction
			s.rollback()
		}
		return err
	}
	if p.statement == "" || p.statement == Ping {
		s.backend.Send(&pgproto3.EmptyQueryResponse{})
		return nil
	}
	r, err := s.run(strings.ReplaceAll(p.statement, "$1", p.argument))
	if err != nil {
		return err
	}
	fields := p.fields()
	if fields == nil && len(r.rows) > 0 { // the library reads its own results as text
		fields = slices.Repeat([]pgproto3.FieldDescription{{Name: []byte("text"), DataTypeOID: pgtype.TextOID}}, len(r.rows[0]))
	}
	if simple && fields != nil {
		s.backend.Send(&pgproto3.RowDescription{Fields: fields})
	}
	if s.lastRow != nil {
		r.rows = r.rows[:min(*s.lastRow, len(r.rows))]
	}
	for _, row := range r.rows {
		s.backend.Send(&pgproto3.DataRow{Values: s.encode(fields, row)})
	}
	if s.lastRow != nil {
		_ = s.flush() // the connection closes in any case
		return errEnded
	}
	s.backend.Send(&pgproto3.CommandComplete{CommandTag: []byte(r.tag)})
	return nil
}

func (s *session) encode(fields []pgproto3.FieldDescription, row []any) [][]byte {
	values := make([][]byte, len(row))
	for i, value := range row {
		if value != nil && fields[i].DataTypeOID == pgtype.TextOID {
			value = fmt.Sprint(value)
		}
		var err error
		if values[i], err = s.types.Encode(fields[i].DataTypeOID, fields[i].Format, value, []byte{}); err != nil {
			s.t.Errorf("pgmodel: %v", err)
		}
	}
	return values
}

// receiveCopy returns the ids in a binary COPY of one bigint column.
func (s *session) receiveCopy() (ids []int64, err error) {
	const headerSize, rowSize = 19, 14
	s.backend.Send(&pgproto3.CopyInResponse{OverallFormat: 1, ColumnFormatCodes: []uint16{1}})
	_ = s.backend.Flush() // the read below would fail too
	var data []byte
	for {
		message, err := s.backend.Receive()
		switch m := message.(type) {
		case *pgproto3.CopyData:
			data = append(data, m.Data...)
		case *pgproto3.CopyDone:
			for end := headerSize + rowSize; end <= len(data); end += rowSize {
				ids = append(ids, int64(binary.BigEndian.Uint64(data[end-8:])))
			}
			return ids, nil
		case *pgproto3.CopyFail:
			return nil, failure("57014")
		default:
			return nil, errors.Join(errEnded, err)
		}
	}
}
