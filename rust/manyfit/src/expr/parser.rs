//! Parses formulas and constraints by precedence climbing, with Python's grammar.

use std::fmt::Display;

use super::callee::Callee;
use super::error::{FormulaError, MAX_LENGTH, MAX_NESTING};
use super::graph::{Graph, NodeId};
use super::lexer::{Lexer, Token};
use super::names::{Symbols, without_module};
use super::op::{BinaryOp, UnaryOp};
use super::quantity::Quantity;

/// The constraint `lower ≤ node ≤ upper`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Relation {
    /// What is constrained.
    pub node: NodeId,
    /// Its lower limit, or −∞.
    pub lower: f64,
    /// Its upper limit, or ∞.
    pub upper: f64,
}

/// Adds the real formula `text` to `graph`.
pub fn parse_expression(
    text: &str,
    graph: &mut Graph,
    symbols: &mut Symbols,
) -> Result<NodeId, FormulaError> {
    Ok(parse_quantity(text, graph, symbols)?.as_real().ok_or(FormulaError::Complex)?.node)
}

/// Adds the formula `text`, which may be complex, to `graph`.
pub fn parse_quantity(
    text: &str,
    graph: &mut Graph,
    symbols: &mut Symbols,
) -> Result<Quantity, FormulaError> {
    let value = Parser::new(text, graph, symbols).and_then(|mut parser| parser.whole());
    value.map_err(|error| error.caused_by(symbols.likely_cause(text)))
}

/// Adds one of the crate's own formulas, in the `bound` names. It may begin with statements of the
/// form `name = formula;`.
pub(super) fn parse_definition(
    text: &str,
    graph: &mut Graph,
    bound: &[(&str, Quantity)],
) -> Result<Quantity, FormulaError> {
    let (statement, rest) = text.split_once(';').unwrap_or((text, ""));
    let (name, formula) = statement.split_once(" = ").unwrap_or(("", statement));
    let symbols = &mut Symbols { closed: true, ..Symbols::default() };
    let value = Parser { bound, ..Parser::new(formula, graph, symbols)? }.whole()?;
    if rest.is_empty() {
        return Ok(value);
    }
    parse_definition(rest, graph, &[&[(name.trim(), value)], bound].concat())
}

/// Adds the constraint `text` to `graph`: chains of comparisons, joined by `and`.
///
/// A constant side becomes a limit, and `<` and `>` mean `<=` and `>=`.
pub fn parse_constraint(
    text: &str,
    graph: &mut Graph,
    symbols: &mut Symbols,
) -> Result<Vec<Relation>, FormulaError> {
    let mut parser = Parser::new(text, graph, symbols)?;
    let mut relations = Vec::new();
    parser.relations(&mut relations)?;
    while parser.accept(Token::And)? {
        parser.relations(&mut relations)?;
    }
    parser.finish()?;
    Ok(relations)
}

/// Precedence, loosest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    Lowest,
    Or,
    And,
    Not,
    Comparison,
    BitOr,
    BitAnd,
    Sum,
    Product,
    Sign,
    Power,
}

/// An infix operator's operation, its own level, and the level of its right operand.
fn infix(token: Token<'_>) -> Option<(BinaryOp, Level, Level)> {
    use BinaryOp::*;
    Some(match token {
        Token::Or => (Or, Level::Or, Level::And),
        Token::And => (And, Level::And, Level::Not),
        Token::Operator(Or) => (Or, Level::BitOr, Level::BitAnd),
        Token::Operator(And) => (And, Level::BitAnd, Level::Sum),
        Token::Operator(op @ (Add | Sub)) => (op, Level::Sum, Level::Product),
        Token::Operator(op @ (Mul | Div | FloorDiv | Rem)) => (op, Level::Product, Level::Sign),
        Token::Operator(Pow) => (Pow, Level::Power, Level::Sign),
        Token::Operator(op) => (op, Level::Comparison, Level::BitOr),
        _ => return None,
    })
}

#[derive(Clone, Copy)]
struct Value {
    quantity: Quantity,
    /// Whether it was written as a truth value, which the logical operators ask for.
    is_condition: bool,
}

impl<T: Into<Quantity>> From<T> for Value {
    fn from(value: T) -> Self {
        Self { quantity: value.into(), is_condition: false }
    }
}

type Parsed<T> = Result<T, FormulaError>;

struct Parser<'a> {
    lexer: Lexer<'a>,
    graph: &'a mut Graph,
    symbols: &'a mut Symbols,
    /// The arguments of a built-in formula. A user's formula has none.
    bound: &'a [(&'a str, Quantity)],
    depth: usize,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str, graph: &'a mut Graph, symbols: &'a mut Symbols) -> Parsed<Self> {
        FormulaError::check_limit(text.len(), MAX_LENGTH, "bytes")?;
        graph.reserve(text.len().min(1000));
        Ok(Self { lexer: Lexer::new(text)?, graph, symbols, bound: &[], depth: 0 })
    }

    fn whole(&mut self) -> Parsed<Quantity> {
        let value = self.expression(Level::Lowest)?;
        self.finish().map(|()| value.quantity)
    }

    /// An expression whose operators bind at least as tightly as `level`. All recursion passes here.
    /// The functions on that path leave their other work to helpers, to keep their frames small.
    fn expression(&mut self, level: Level) -> Parsed<Value> {
        if self.depth == MAX_NESTING {
            return Err(self.too_deep());
        }
        self.depth += 1;
        let mut value = self.operand(level);
        if let Ok(first) = value {
            value = self.operators(first, level);
        }
        if let (Ok(chosen), Level::Lowest, Token::If) = (&value, level, self.lexer.token) {
            value = self.conditional(*chosen);
        }
        self.depth -= 1;
        value
    }

    /// Extends `left` by the operators that follow it.
    fn operators(&mut self, mut left: Value, level: Level) -> Parsed<Value> {
        // In `a < b < c`, the second comparison starts from `b`.
        let mut last_compared = None;
        while let Some((op, own, right_level)) =
            infix(self.lexer.token).filter(|found| found.1 >= level)
        {
            let at = self.lexer.start;
            self.lexer.advance()?;
            let right = self.expression(right_level)?;
            left =
                self.link(op, left, last_compared.filter(|_| own == Level::Comparison), right, at)?;
            last_compared = (own == Level::Comparison).then_some(right);
        }
        Ok(left)
    }

    /// `left op right`, or if `left` is a comparison that ends in `middle`, the longer chain.
    fn link(
        &mut self,
        op: BinaryOp,
        left: Value,
        middle: Option<Value>,
        right: Value,
        at: usize,
    ) -> Parsed<Value> {
        let Some(middle) = middle else { return self.binary(op, left, right, at) };
        let last = self.binary(op, middle, right, at)?;
        self.binary(BinaryOp::And, left, last, at)
    }

    fn binary(&mut self, op: BinaryOp, left: Value, right: Value, at: usize) -> Parsed<Value> {
        if matches!(op, BinaryOp::And | BinaryOp::Or) && !(left.is_condition && right.is_condition)
        {
            let message = "this operator joins comparisons; put each in parentheses, as in '(x > 0) & (x < 1)'";
            return Err(self.fault_at(at, message));
        }
        self.apply(Callee::Binary(op), &[left.quantity, right.quantity], "this operator", at)
    }

    /// Calls what is written at byte `at`, which messages know as `name`.
    fn apply(
        &mut self,
        callee: Callee,
        arguments: &[Quantity],
        name: impl Display,
        at: usize,
    ) -> Parsed<Value> {
        match callee.call(arguments, self.graph) {
            Ok(quantity) => Ok(Value { quantity, is_condition: callee.is_condition() }),
            Err(wanted) => Err(self.fault_at(at, &format!("{name} takes {wanted}"))),
        }
    }

    /// The rest of `chosen if condition else other`.
    fn conditional(&mut self, chosen: Value) -> Parsed<Value> {
        let at = self.lexer.start;
        self.lexer.advance()?;
        let condition = self.expression(Level::Or)?;
        if !self.accept(Token::Else)? {
            return Err(self.unexpected("'else'"));
        }
        let other = self.expression(Level::Lowest)?;
        self.apply(
            Callee::Where,
            &[condition.quantity, chosen.quantity, other.quantity],
            "a condition",
            at,
        )
    }

    fn operand(&mut self, level: Level) -> Parsed<Value> {
        match self.lexer.token {
            Token::Number(value) => {
                self.lexer.advance().map(|()| self.graph.constant(value).into())
            }
            Token::Imaginary(value) => {
                self.lexer.advance().map(|()| self.graph.imaginary(value).into())
            }
            Token::Name(name) => self.name(name),
            Token::Open => self.group(),
            Token::Operator(BinaryOp::Add | BinaryOp::Sub) | Token::Tilde => {
                self.prefixed(Level::Sign)
            }
            Token::Not if level <= Level::Not => self.prefixed(Level::Not),
            _ => Err(self.missing_operand()),
        }
    }

    fn prefixed(&mut self, level: Level) -> Parsed<Value> {
        let (token, at) = (self.lexer.token, self.lexer.start);
        self.lexer.advance()?;
        let value = self.expression(level)?;
        let op = match token {
            Token::Operator(BinaryOp::Add) => return Ok(value),
            Token::Operator(_) => UnaryOp::Neg,
            _ if value.is_condition => UnaryOp::Not,
            _ => {
                let message = "this operator negates a comparison in parentheses, as in '~(x > 0)'";
                return Err(self.fault_at(at, message));
            }
        };
        self.apply(Callee::Unary(op), &[value.quantity], "this operator", at)
    }

    fn group(&mut self) -> Parsed<Value> {
        let open = self.lexer.start;
        self.lexer.advance()?;
        let value = self.expression(Level::Lowest)?;
        self.close(open).map(|()| value)
    }

    fn name(&mut self, name: &str) -> Parsed<Value> {
        let at = self.lexer.start;
        self.lexer.advance()?;
        if self.lexer.token == Token::Open { self.call(name, at) } else { self.variable(name, at) }
    }

    fn variable(&mut self, name: &str, at: usize) -> Parsed<Value> {
        if let Some(&(_, value)) = self.bound.iter().find(|entry| entry.0 == name) {
            return Ok(value.into());
        }
        let node = self.symbols.resolve(name, self.graph);
        node.map(Value::from).map_err(|message| self.fault_at(at, &message))
    }

    fn call(&mut self, name: &str, at: usize) -> Parsed<Value> {
        let callee = self.callee(name, at)?;
        self.arguments()
            .and_then(|arguments| self.apply(callee, &arguments, format_args!("'{name}'"), at))
    }

    fn callee(&self, name: &str, at: usize) -> Parsed<Callee> {
        Callee::from_name(without_module(name))
            .or_else(|| Callee::private(name).filter(|_| !self.bound.is_empty()))
            .ok_or_else(|| self.fault_at(at, &self.symbols.unknown_function(name)))
    }

    fn arguments(&mut self) -> Parsed<Vec<Quantity>> {
        let open = self.lexer.start;
        let mut arguments = Vec::new();
        loop {
            self.lexer.advance()?;
            if self.lexer.token != Token::Close {
                arguments.push(self.expression(Level::Lowest)?.quantity);
            }
            if self.lexer.token != Token::Comma {
                return self.close(open).map(|()| arguments);
            }
        }
    }

    /// One chain of comparisons. Neighbours that limit the same node become one relation.
    fn relations(&mut self, relations: &mut Vec<Relation>) -> Parsed<()> {
        let mut left = self.side(Level::BitOr)?;
        if !matches!(infix(self.lexer.token), Some((_, Level::Comparison, _))) {
            return Err(self.unexpected("'<=', '>=' or '==', since a constraint is a comparison"));
        }
        while let Some((op, Level::Comparison, right_level)) = infix(self.lexer.token) {
            let at = self.lexer.start;
            self.lexer.advance()?;
            let right = self.side(right_level)?;
            let mut relation =
                self.relation(op, left, right).map_err(|message| self.fault_at(at, message))?;
            if let Some(last) = relations.pop_if(|last| last.node == relation.node) {
                relation.lower = relation.lower.max(last.lower);
                relation.upper = relation.upper.min(last.upper);
            }
            let Relation { lower, upper, .. } = relation;
            if lower > upper || lower == f64::INFINITY || upper == f64::NEG_INFINITY {
                return Err(
                    self.fault_at(at, &format!("no value is at least {lower} and at most {upper}"))
                );
            }
            relations.push(relation);
            left = right;
        }
        Ok(())
    }

    /// One side of a constraint.
    fn side(&mut self, level: Level) -> Parsed<NodeId> {
        Ok(self.expression(level)?.quantity.as_real().ok_or(FormulaError::Complex)?.node)
    }

    fn relation(
        &mut self,
        op: BinaryOp,
        left: NodeId,
        right: NodeId,
    ) -> Result<Relation, &'static str> {
        let (node, limit, limit_is_left) =
            match (self.graph.as_constant(left), self.graph.as_constant(right)) {
                (Some(_), Some(_)) => return Err("this comparison has no parameter in it"),
                (None, Some(limit)) => (left, limit, false),
                (Some(limit), None) => (right, limit, true),
                (None, None) => (self.graph.binary(BinaryOp::Sub, left, right), 0.0, false),
            };
        let (lower, upper) = match op {
            _ if limit.is_nan() => return Err("the limit of this comparison is NaN"),
            BinaryOp::NotEqual => {
                return Err("'!=' cannot be a constraint; use '<=', '>=' or '=='");
            }
            BinaryOp::Equal => (limit, limit),
            _ if matches!(op, BinaryOp::Less | BinaryOp::LessEqual) == limit_is_left => {
                (limit, f64::INFINITY)
            }
            _ => (f64::NEG_INFINITY, limit),
        };
        Ok(Relation { node, lower, upper })
    }

    fn accept(&mut self, token: Token<'_>) -> Parsed<bool> {
        if self.lexer.token == token { self.lexer.advance().map(|()| true) } else { Ok(false) }
    }

    /// Passes the parenthesis that closes the one at byte `open`.
    fn close(&mut self, open: usize) -> Parsed<()> {
        match self.lexer.token {
            Token::Close => self.lexer.advance(),
            Token::End => Err(self.fault_at(open, "this '(' is never closed")),
            _ => Err(self.unexpected("')'")),
        }
    }

    fn finish(&self) -> Parsed<()> {
        match self.lexer.token {
            Token::End => Ok(()),
            Token::Close => Err(self.lexer.fault("this ')' closes nothing")),
            _ => Err(self.unexpected("the end of the formula")),
        }
    }

    /// The error for a token that cannot follow a complete operand.
    fn unexpected(&self, expected: &str) -> FormulaError {
        let found = self.lexer.spelling();
        self.lexer.fault(&match self.lexer.token {
            Token::Number(_) | Token::Imaginary(_) | Token::Name(_) | Token::Open => {
                format!("an operator is missing before '{found}'; for a product, write '*'")
            }
            Token::Tilde => "unexpected '~': write a model without its left side".to_owned(),
            Token::End => format!("expected {expected}"),
            _ => format!("found '{found}', but expected {expected}"),
        })
    }

    fn missing_operand(&self) -> FormulaError {
        self.lexer.fault(&match self.lexer.token {
            Token::End if self.lexer.text.trim().is_empty() => "the formula is empty".to_owned(),
            Token::End => "the formula ends where a number, a name or '(' should follow".to_owned(),
            _ => format!("found '{}', but expected a number, a name or '('", self.lexer.spelling()),
        })
    }

    fn too_deep(&self) -> FormulaError {
        self.lexer
            .fault(&format!("the formula is nested too deeply: the limit is {MAX_NESTING} levels"))
    }

    fn fault_at(&self, at: usize, message: &str) -> FormulaError {
        FormulaError::syntax(self.lexer.text, at, message)
    }
}
